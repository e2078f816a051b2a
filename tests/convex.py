"""The denoising energy in CVXPY, which shares nothing with our solvers."""

import cvxpy as cp


def minimiser(f, u, terms, weights, gamma):
    """The value of `u`, in the shape of `f`. It has a row for each channel and a column for each pixel.

    `terms` holds (α, z) for each norm of the regulariser, where z has a column for each place at which it is taken.
    """
    data, energy = f.reshape(len(f), -1), 0
    for alpha, z in terms:
        rough = cp.Variable(z.shape)  # the Huber function is the infimal convolution of a norm and a square
        energy += alpha * (cp.sum(cp.norm(rough, axis=0)) + gamma / 2 * cp.sum_squares(z - rough))
    energy += weights.get("gaussian", 0) / 2 * cp.sum_squares(u - data)
    if "impulse" in weights:
        energy += weights["impulse"] * gamma / 2 * cp.sum(cp.huber(u - data, 1 / gamma))
    if "huber" in weights:
        energy += weights["huber"] / 2 * cp.sum(cp.huber(u - data, weights["huber_threshold"]))
    if "poisson" in weights:
        energy += weights["poisson"] * cp.sum(cp.kl_div(data, u))
    cp.Problem(cp.Minimize(energy)).solve("CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    return u.value.reshape(f.shape)
