"""Learns the rules of 4x4 Sudoku from solved puzzles, as the equality constraints of a QP.

After Amos and Kolter, "OptNet: Differentiable Optimization as a Layer in Neural Networks" (2017).
The model is an Equinox module that is told nothing about rows, columns or boxes.
"""

import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

import unrolled_qp as uq

VARIABLES = 64  # one for each digit in each of the 16 cells


def solved_grids():
    """All 288 of them, each as 16 digits from 0 to 3."""
    rows = np.array(list(itertools.permutations(range(4))))
    grids = rows[np.indices((len(rows),) * 4).reshape(4, -1).T]
    columns, boxes = grids.swapaxes(1, 2), grids.reshape(-1, 2, 2, 2, 2).swapaxes(2, 3)
    groups = np.concatenate([columns, boxes.reshape(-1, 4, 4)], axis=1)
    return grids[(np.diff(np.sort(groups)) == 1).all(axis=(1, 2))].reshape(-1, 16)


def make_puzzles(grids, all_grids, count, random):
    """One-hot puzzles and answers. Clues are removed while the answer stays unique."""
    answers = random.choice(grids, count)
    is_clue = np.ones((count, 16), bool)
    for answer, clues in zip(answers, is_clue, strict=True):
        differs = all_grids != answer[None]
        for cell in random.permutation(16):
            clues[cell] = False
            clues[cell] = np.sum(~differs[:, clues].any(axis=1)) > 1
    one_hot = np.eye(4)[answers]
    return (one_hot * is_clue[..., None]).reshape(count, -1), one_hot.reshape(count, -1)


class Sudoku(eqx.Module):
    A: jax.Array
    log_feasible_point: jax.Array
    layer: uq.QPLayer

    def __init__(self, rules, random):
        self.A = jnp.asarray(random.normal(size=(rules, VARIABLES)))
        self.log_feasible_point = jnp.log(np.full(VARIABLES, 0.25))
        qp = uq.QP(0.1 * np.eye(VARIABLES), np.zeros(VARIABLES), A=self.A, b=np.zeros(rules), lb=0)
        self.layer = uq.QPLayer(qp, smoothing=1e-2)

    def __call__(self, puzzles):
        b = self.A @ jnp.exp(self.log_feasible_point)  # an infeasible QP would give no gradient
        return self.layer(q=-puzzles, A=self.A, b=b).x


def loss_and_share_right(model, puzzles, answers):
    guesses = model(puzzles)
    is_right = guesses.reshape(-1, 16, 4).argmax(-1) == answers.reshape(-1, 16, 4).argmax(-1)
    return jnp.mean((guesses - answers) ** 2), is_right.all(axis=1).mean()


def main(rules=40, steps=600, batch_size=32, held_out_size=500, seed=0):
    random = np.random.default_rng(seed)
    grids = random.permutation(solved_grids())
    puzzles, answers = make_puzzles(grids[:230], grids, 4000, random)
    held_out = make_puzzles(grids[230:], grids, held_out_size, random)
    model = Sudoku(rules, random)
    optimiser = optax.adam(optax.cosine_decay_schedule(0.2, steps))

    @jax.jit
    def update(model, state, puzzles, answers):
        gradient, _ = jax.grad(loss_and_share_right, has_aux=True)(model, puzzles, answers)
        changes, state = optimiser.update(gradient, state)
        return eqx.apply_updates(model, changes), state

    evaluate = jax.jit(loss_and_share_right)
    before = evaluate(model, *held_out)
    state = optimiser.init(model)
    for batch in random.integers(len(puzzles), size=(steps, batch_size)):
        model, state = update(model, state, puzzles[batch], answers[batch])
    after = evaluate(model, *held_out)
    return {
        when: {"loss": float(loss), "boards_right": float(share)}
        for when, (loss, share) in {"before": before, "after": after}.items()
    }


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for when, figures in main().items():
        print(
            f"Held-out puzzles {when} training: loss {figures['loss']:.3g}, "
            f"{figures['boards_right']:.1%} of boards fully right"
        )
