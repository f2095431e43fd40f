"""SQP and the safety filter beside their peers."""
