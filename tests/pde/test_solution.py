import h5py
import numpy as np
import pytest

import pyml
from pyml.experiments.plots import figure_bytes
from pyml.experiments.solution_maps import solution_figure
from pyml.pde import Solution


def test_values_and_gradient_keep_the_shape_of_the_points(plate):
    points = np.random.default_rng(0).uniform([12, -1], [14, 1], (3, 4, 2))
    x, y = np.moveaxis(points, -1, 0)
    np.testing.assert_allclose(plate(points), np.sin(x / 2) * np.exp(y), atol=1e-9)
    expected = np.stack([np.cos(x / 2) / 2, np.sin(x / 2)], axis=-1) * np.exp(y)[..., None]
    np.testing.assert_allclose(plate.gradient(points), expected, atol=1e-8)
    assert np.abs(plate.residual(points)).max() < 1e-6
    assert plate([13, 0]) == pytest.approx(np.sin(6.5)) and plate(np.empty((0, 2))).shape == (0,)
    with pytest.raises(pyml.InputError, match=r"shape \(n, 2\)"):
        plate(np.ones((2, 3)))


def test_with_one_variable_points_may_be_flat():
    solution, x = pyml.pde.solve("poisson-1d"), np.linspace(0, 1, 5)
    for points in (x, x[:, None], x.tolist()):
        np.testing.assert_allclose(solution(points), np.cos(20 * x), atol=1e-9)
    assert solution(0.5) == pytest.approx(np.cos(10)) and solution.gradient(x).shape == (5, 1)


def test_a_solution_reloads_from_its_run_file(plate, tmp_path):
    pyml.save_run(tmp_path / "run.h5", plate)
    loaded, points = Solution.from_run(pyml.load_run(tmp_path / "run.h5")), plate.pde.test_points()
    np.testing.assert_array_equal(loaded.gradient(points), plate.gradient(points))
    assert (loaded.rmse, loaded.status, loaded.seed) == (plate.rmse, "converged", 0)
    with h5py.File(tmp_path / "run.h5", "r+") as file:
        file["problem"].attrs["definition"] = "{}"
    with pytest.raises(pyml.InputError, match="damaged"):
        Solution.from_run(pyml.load_run(tmp_path / "run.h5"))


def read_vtk(text):
    lines = text.splitlines()

    def table(keyword, count, skip=1):
        start = next(i for i, line in enumerate(lines) if line.startswith(keyword))
        return np.loadtxt(lines[start + skip :][: count or int(lines[start].split()[1])], ndmin=2)

    points = table("POINTS", None)
    return points, table("CELLS", None).astype(int)[:, 1:], table("SCALARS", len(points), 2)[:, 0]


def test_the_vtk_mesh_covers_the_true_domain(plate):
    points, cells, u = read_vtk(plate.to_vtk(50))
    areas = np.linalg.det(points[cells[:, 1:], :2] - points[cells[:, :1], :2]) / 2
    assert areas.min() > 0 and areas.sum() == pytest.approx(8 - np.pi / 4, rel=1e-3)
    np.testing.assert_allclose(u, np.sin(points[:, 0] / 2) * np.exp(points[:, 1]), atol=1e-8)


@pytest.mark.parametrize("variables", ["x", "xyt", "wxyz"])
def test_other_dimensions_are_exported_and_drawn(variables, manufactured):
    dimension = len(variables)
    problem = manufactured(variables, "laplace(u)", "x^2", {"box": [[0, 2]] * dimension})
    solution = pyml.pde.solve(problem, neurons=64, callback=lambda progress: progress.iteration == 1)
    figure = solution_figure(solution)
    assert figure.axes[0].get_xlabel() == variables[0]
    assert ("at " in figure.get_suptitle()) == (dimension > 2)
    if dimension > 3:
        with pytest.raises(pyml.InputError, match="up to three"):
            solution.to_vtk()
    else:
        points, cells, _ = read_vtk(solution.to_vtk(4))
        volumes = np.linalg.det(points[cells[:, 1:], :dimension] - points[cells[:, :1], :dimension])
        assert volumes.sum() / np.prod(range(1, dimension + 1)) == pytest.approx(2**dimension)


def test_the_map_leaves_the_hole_blank(plate):
    figure = solution_figure(plate)
    blank = figure.axes[0].images[0].get_array().mask.mean()
    assert blank == pytest.approx(np.pi / 32, rel=0.03)
    assert figure.axes[1].images[0].get_array().max() < 1e-8
    assert figure_bytes(figure).startswith(b"\x89PNG")
