import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

from sklearn_otr._numerics.design import standardise, whiten
from sklearn_otr._solver.kernels import KERNELS
from sklearn_otr._solver.objective import with_unit_slopes
from sklearn_otr._solver.proximal import inverse_curvature, maximise
from sklearn_otr._solver.two_arms import KernelObjective


def printed_horowitz(v):
    t = v / 5
    inside = 0.5 + 105 / 64 * (t - 5 / 3 * t**3 + 7 / 5 * t**5 - 3 / 7 * t**7)
    return inside if abs(v) <= 5 else float(v > 5)


NAIVE = {"gaussian": stats.norm.cdf, "horowitz": printed_horowitz}


def problem(kernel="gaussian", prepare=whiten, penalty=0.0, n=200):
    rng = np.random.default_rng(1)
    X = rng.normal(size=(n, 4)) @ (np.eye(4) + 0.2)
    gains = (X[:, 0] - X[:, 1] + 0.3 + rng.normal(size=n)) / n
    design = prepare(X, np.full(n, 1 / n))
    return KernelObjective(design, KERNELS[kernel], 0.4, penalty), gains[None]


@pytest.mark.parametrize("name", KERNELS)
def test_kernel_moments(name):
    kernel = KERNELS[name]

    def moment(power):
        def density(u):
            return kernel.height * kernel.weigh(np.array([kernel.stretch * u]), np.ones(1))[0]

        return integrate.quad(lambda u: u**power * density(u), -12, 12, points=[-5, 5])[0]

    assert_allclose([moment(k) for k in range(kernel.order)], np.eye(kernel.order)[0], atol=1e-8)
    assert abs(moment(kernel.order)) > 0.5
    assert_allclose(kernel.step(np.array([-40.0, 0, 40])), [0, 0.5, 1], atol=1e-12)


@pytest.mark.parametrize("name", KERNELS)
def test_objective_is_the_naive_sum(name):
    objective, gains = problem(name)
    theta = np.random.default_rng(0).normal(size=(2, 5))
    people = list(zip(gains[0], objective.design.matrix.T, strict=True))
    expected = [sum(g * NAIVE[name](x @ b / 0.4) for g, x in people) for b in theta]
    assert_allclose(objective.value(theta, gains), expected)


@pytest.mark.parametrize("name", KERNELS)
def test_gradient_matches_finite_differences(name):
    objective, gains = problem(name)
    theta, nudges = np.random.default_rng(0).normal(size=(1, 5)), 1e-6 * np.eye(5)
    rise = objective.value(theta + nudges, gains) - objective.value(theta - nudges, gains)
    assert_allclose(objective.gradient(theta, gains)[0], rise / 2e-6, atol=1e-8)


@pytest.mark.parametrize(("prepare", "penalty"), [(whiten, 0.0), (standardise, 0.03)])
def test_solver_reaches_the_maximum_that_scipy_finds(prepare, penalty):
    objective, gains = problem(prepare=prepare, penalty=penalty)

    def on_constraint(theta):
        return np.r_[theta[0], theta[1:] / np.std(theta[1:] @ objective.design.matrix[1:])][None]

    start = on_constraint(np.array([0, 1, -0.5, 0.2, 0.2]))
    ours = maximise(objective, start, gains, tol=1e-9, max_iter=500)
    loss = lambda theta: -objective.value(on_constraint(theta), gains)[0]  # noqa: E731
    theirs = optimize.minimize(loss, start[0], method="Powell", options={"ftol": 1e-13})
    assert ours.converged[0]
    assert objective.value(ours.theta, gains)[0] >= -theirs.fun - 1e-10
    assert_allclose(ours.theta, on_constraint(theirs.x), atol=2e-3)
    assert (ours.theta == 0).any() == bool(penalty)


def test_a_block_gives_what_each_rule_gives_alone():
    objective, gains = problem(n=140_000)
    gains = gains * np.random.default_rng(0).exponential(size=(7, 140_000))
    start = np.tile([0.0, 1, 0, 0, 0], (7, 1))
    together = maximise(objective, start, gains, tol=1e-8, max_iter=200).theta
    rows = objective.design.matrix
    whole = np.sum(gains * stats.norm.cdf(together @ rows / 0.4), axis=1)
    assert_allclose(objective.value(together, gains), whole)
    alone = [
        maximise(objective, start[:1], row[None], tol=1e-8, max_iter=200).theta for row in gains
    ]
    assert_allclose(together, np.vstack(alone), atol=1e-6)


@pytest.mark.parametrize("name", KERNELS)
def test_the_curvature_at_a_maximum_shortens_the_way_back_to_it(name):
    objective, gains = problem(name, n=2000)
    top = maximise(objective, np.eye(5)[[1]], gains, tol=1e-10, max_iter=500).theta
    start = with_unit_slopes(objective.design, top + 0.02 * np.array([1, 0, 1, -1, 0]))
    slow, quick = (
        maximise(objective, start, gains, tol=1e-9, max_iter=500, inverse=inverse)
        for inverse in (None, inverse_curvature(objective, top[0], gains))
    )
    assert_allclose(quick.theta, top, atol=1e-6)
    assert quick.n_iter[0] < slow.n_iter[0]


def test_rules_that_start_together_have_their_own_gradients():
    objective, gains = problem(n=5000)
    gains = gains * np.random.default_rng(0).exponential(size=(40, 5000))
    start = np.tile([0.1, 1, 0, 0, 0], (40, 1))
    alone = [objective.gradient(start[:1], row[None]) for row in gains]
    assert_allclose(objective.gradient(start, gains), np.vstack(alone))


def test_an_ascent_can_leave_its_slowest_rules_unfinished():
    objective, gains = problem()
    starts = with_unit_slopes(objective.design, np.random.default_rng(0).normal(size=(8, 5)))
    whole, early = (
        maximise(objective, starts, gains, tol=1e-6, max_iter=500, n_unfinished=count)
        for count in (0, 2)
    )
    last = np.sort(whole.n_iter)[5]
    assert last < whole.n_iter.max()
    assert (early.converged == (whole.n_iter <= last)).all()
    assert (early.n_iter == np.minimum(whole.n_iter, last)).all()
    assert_allclose(early.theta[early.converged], whole.theta[early.converged])


def test_a_last_step_is_kept_on_trust_only_if_asked():
    objective, gains = problem()
    top = maximise(objective, np.eye(5)[[1]], gains, tol=1e-10, max_iter=500).theta
    start = top + 0.004 * np.eye(5)[0]

    def moved(**options):
        end = maximise(objective, start, gains, tol=1e-10, max_iter=1, **options).theta
        return np.linalg.norm(end - start) / objective.bandwidth

    assert moved() == 0  # a whole bandwidth overshoots
    assert moved(test_last=False) == pytest.approx(1, rel=0.1)
    assert moved(first_step=0.005) == pytest.approx(0.005, rel=0.01)
