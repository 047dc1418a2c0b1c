"""The paper's published figures."""

import numpy as np
import pandas as pd
import paper_bounds
import paper_genes
import paper_synthetic
import pytest
from matplotlib.image import imread
from numpy.testing import assert_allclose
from samples import mixture


@pytest.mark.parametrize(("a", "c"), paper_bounds.CASES)
def test_the_orders_of_correctness(a, c, x64):
    for point, found in paper_bounds.orders(a, c).items():
        assert_allclose(found, paper_bounds.PAPER_ORDERS[point], atol=0.05)


@pytest.mark.slow
def test_the_errors_are_drawn(tmp_path, x64):
    paper_bounds.main([str(tmp_path)])
    assert [imread(path).std() > 0.05 for path in tmp_path.glob("*.png")] == [True, True]


@pytest.mark.slow
@pytest.mark.parametrize("kappa", [20, 50, 100])
def test_the_default_reaches_the_papers_accuracy(kappa):
    found = paper_synthetic.accuracies(kappa, 10, ["default"])["default"]
    assert found.mean() >= paper_synthetic.PAPER[kappa][1]


@pytest.mark.slow
@pytest.mark.release
def test_the_gene_script_reads_a_folder(tmp_path, capsys, monkeypatch):
    x, _, _ = mixture(30, [5e4, 5e4], (200, 200))
    pd.DataFrame(np.exp(x)).to_csv(tmp_path / "fibroblast.csv")
    monkeypatch.setattr(paper_genes, "PAPER", {("fibroblast", 2): (0.7, 0.7)})
    paper_genes.main([str(tmp_path)])
    assert "default      homogeneity 0.9997" in capsys.readouterr().out
