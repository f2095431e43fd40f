"""Training an actor from rewards: a solver's steps as an environment, TD3 and PPO."""
