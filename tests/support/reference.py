"""The documented cost, written out plainly with slack variables and solved by Clarabel."""

import numpy as np
import qpsolvers
from scipy import sparse

from tests.support.loops import step_response


def dynamic_matrix(transfer, cv, mvs, samples, starts):
    """Rows are samples; columns run over moves, and within those over MVs."""
    matrix = np.zeros((samples, len(starts), len(mvs)))
    for j, mv in enumerate(mvs):
        if mv in transfer[cv]:
            steps = step_response(transfer[cv][mv], samples)
            for move, start in enumerate(starts):
                matrix[start:, move, j] = steps[: samples - start]
    return matrix.reshape(samples, -1)


def widened(sign, limit, target, course):
    """A given-up limit gives way only as far as the course to the target goes."""
    return np.maximum(sign * limit, np.minimum(sign * target, sign * course))


def course_to_targets(config, transfer, name, free, now, tags):
    """A CV's prediction if each MV goes to its target as fast as it may."""
    course, samples = free[name].copy(), len(free[name])
    for mv, pair in transfer[name].items():
        if mv in config.mv:
            reach = (config.mv[mv].max_move or np.inf) * np.arange(1, samples + 1)
            moves = np.diff(np.clip(tags[f"mv.{mv}.target"] - now[mv], -reach, reach), prepend=0.0)
            course += np.convolve(moves, step_response(pair, samples))[:samples]
    return course


def mv_references(config, transfer, now, tags):
    """The MVs' targets for each sample, delayed so that their steady effect on each CV keeps its `response_time`."""
    samples, scales = config.horizon.prediction, np.array([mv.scale for mv in config.mv.values()])
    targets = np.array([tags[f"mv.{name}.target"] for name in config.mv])
    aimed = {name: cv for name, cv in config.cv.items() if cv.setpoint is not None}
    gains = np.array([[transfer[y][u]["gain"] / cv.scale for u in config.mv] for y, cv in aimed.items()])
    times = np.array([cv.response_time or 1e-9 for cv in aimed.values()])
    left = gains @ ([now[name] for name in config.mv] - targets) * np.exp(-np.arange(1, samples + 1)[:, None] / times)
    return targets + left @ np.linalg.pinv(gains * scales).T * scales


def reference_moves(config, transfer, free, now, tags, points=None):
    """The best first moves, given each CV's free response, the MVs' values and the targets in `tags`."""
    horizon, mvs = config.horizon, list(config.mv)
    samples = horizon.prediction
    starts = np.cumsum([0, *horizon.blocks[:-1]]) if horizon.blocks else np.arange(horizon.control)
    scale = np.tile([mv.scale for mv in config.mv.values()], len(starts))
    n = len(scale)
    squares, rows, bounds, soft = [], [], [], []
    aims = mv_references(config, transfer, now, tags)
    for j, (name, mv) in enumerate(config.mv.items()):
        moves = np.eye(n)[j :: len(mvs)] * mv.scale
        total = (np.arange(samples)[:, None] >= starts) @ moves
        squares.append((mv.move_weight, moves / mv.scale, np.zeros(len(starts))))
        squares.append((mv.target_weight, total / mv.scale, (now[name] - aims[:, j]) / mv.scale))
        for sign, limit in ((1, mv.high), (-1, mv.low)):
            if limit is not None:
                rows.append(sign * total[starts] / mv.scale)
                bounds.append(np.full(len(starts), sign * (limit - now[name]) / mv.scale))
            if mv.max_move is not None:
                rows.append(sign * moves / mv.scale)
                bounds.append(np.full(len(starts), mv.max_move / mv.scale))
    for name, cv in config.cv.items():
        matrix = dynamic_matrix(transfer, name, mvs, samples, starts) * scale / cv.scale
        course, target = free[name] / cv.scale, tags[f"cv.{name}.target"] / cv.scale
        decay = np.exp(-np.arange(1, samples + 1) / cv.response_time) if cv.response_time else 0.0
        given = course_to_targets(config, transfer, name, free, now, tags) / cv.scale
        low, high = -np.inf if cv.low is None else cv.low, np.inf if cv.high is None else cv.high
        goal = np.clip(target * cv.scale if cv.setpoint is None else cv.setpoint, low, high) / cv.scale
        aim = np.clip(given, min(goal, target), max(goal, target))
        if cv.response_time:
            steps, behind, aim = np.diff(aim, prepend=target), 0.0, aim.copy()
            for k in range(samples):
                behind = (behind - steps[k]) * np.exp(-1 / cv.response_time)
                aim[k] += behind
        error = course - aim - (tags[f"cv.{name}.estimate"] / cv.scale - target) * decay
        weight = float(cv.setpoint is not None) if cv.weight is None else cv.weight
        if points is not None:  # each point stands for the samples since the last; squares and rows take its root
            root = np.sqrt(np.diff(points, prepend=-1))
            squares.append((weight, matrix[points] * root[:, None], error[points] * root))
            for sign, limit in ((1, cv.high), (-1, cv.low)):
                room = (widened(sign, limit / cv.scale, target, given) - sign * course)[points] * root
                soft.append((cv.limit_weight, 0.0, sign * matrix[points] * root[:, None], room))
            continue
        squares.append((weight / 100 if cv.deadband else weight, matrix, error))
        reached = np.abs(matrix).max(axis=1) > 1e-12
        for sign, limit in ((1, cv.high), (-1, cv.low)):
            if cv.deadband:
                soft.append((weight, 0.0, sign * matrix, cv.deadband / cv.scale - sign * error))
            if limit is None:
                continue
            room = (widened(sign, limit / cv.scale, target, given) - sign * course)[reached]
            if cv.limit_kind == "soft":
                soft.append((cv.limit_weight, cv.limit_linear_weight, sign * matrix[reached], room))
            else:
                rows.append(sign * matrix[reached])
                bounds.append(room)
    counts = [len(room) for *_, room in soft]
    slacks = sum(counts)
    hessian = sparse.block_diag(
        [
            sum(2 * w * m.T @ m for w, m, _ in squares),
            sparse.diags_array(np.repeat([2.0 * s[0] for s in soft], counts or 0)),
        ],
        format="csc",
    )
    gradient = np.concatenate(
        [sum(2 * w * m.T @ e for w, m, e in squares), np.repeat([s[1] for s in soft], counts or 0)]
    )
    on_moves = np.vstack([np.zeros((slacks, n)), *rows, *(s[2] for s in soft)])
    minus = -sparse.eye_array(slacks)
    on_slacks = sparse.vstack([minus, sparse.csr_array((len(on_moves) - 2 * slacks, slacks)), minus])
    limits = np.concatenate([np.zeros(slacks), *bounds, *(s[3] for s in soft)])
    x = qpsolvers.solve_qp(
        sparse.csc_matrix(hessian),
        gradient,
        sparse.csc_matrix(sparse.hstack([on_moves, on_slacks])),
        limits,
        solver="clarabel",
        tol_gap_abs=1e-11,
        tol_gap_rel=1e-13,
        tol_feas=1e-10,
    )
    return dict(zip(mvs, x[: len(mvs)] * scale[: len(mvs)], strict=True))
