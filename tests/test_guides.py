"""The worked guides compute the figures of R's scripts in references/, and quote them rightly."""

import numpy as np
from numpy.testing import assert_allclose

from .test_docs import ROOT, prose, run_blocks


def run(name):
    page = ROOT / "docs" / "guides" / name
    return run_blocks(page), " ".join(prose(page).split())


def test_pricing():
    page, text = run("pricing.md")
    frequency, severity = page.frequency, page.severity
    for fit, ratios, errors in [
        (
            frequency,
            [0.0730370137, 2.4844437179, 2.6048651144, 3.3184829971, 0.6513773488, 0.8271862065],
            [0.0697835651, 0.0734354856, 0.0924587100, 0.1004918270, 0.0638646049, 0.0623565199],
        ),
        (
            severity,
            [584.67241942, 1.32037875, 1.46363325, 1.85638821, 1.18036008, 1.13498518],
            [0.1341450302, 0.1491416637, 0.1380334282, 0.1373625826, 0.1000002318, 0.0841410679],
        ),
    ]:
        assert_allclose(np.exp([fit.intercept, *fit.coef]), ratios, rtol=1e-6)
        assert_allclose(fit.std_errors("cluster", "zper"), errors, rtol=1e-6)
    low, high = np.exp(frequency.conf_int(0.95, "cluster", "zper")[3])
    p = severity.anova("wald", "cluster", "zper").to_frame()["p"]
    quoted = [f"{low:.2f} to {high:.2f}", f"dispersion is {frequency.dispersion:.2f}"]
    quoted += [f"sex (p = {p['sex']:.3f})", f"cover (p = {p['cover']:.2f})"]
    quoted.append(f"{page.expected.sum() / page.book.inpdol.sum():.3f} times")
    for age, cells in page.cells.sort_values(["sex", "cover"]).groupby("age", observed=True):
        quoted.append(" | ".join([age, *(f"{premium:.0f}" for premium in cells.premium)]))
    assert not [figure for figure in quoted if figure not in text]


def test_clinical():
    page, text = run("clinical.md")
    ratios, ends = np.exp(page.fit.coef), np.exp(page.fit.conf_int(method="profile")[1:])
    tests = page.fit.anova().to_frame()
    assert_allclose(ratios, [0.478490821, 2.492020579, 1.053580232, 0.911265052], rtol=1e-6)
    assert_allclose(ends[0], [0.285992266, 0.784275299], rtol=1e-4)  # MASS interpolates
    assert_allclose(tests.statistic, [8.65202698, 9.53390387, 0.02883394, 0.95639443], rtol=1e-6)
    rare = np.exp([page.firth.coef[-1], *page.firth.conf_int(method="profile")[-1]])
    assert_allclose(rare, [0.885135376, 0.0064359523, 9.9370599115], rtol=1e-6)
    assert_allclose(page.firth.anova().to_frame()["p"]["pneudil"], 0.9360304029, rtol=1e-6)
    risk = -100 * page.fit.marginal_effects().to_frame().iloc[0]
    quoted = [f"{r:.2f} | {low:.2f} to {high:.2f}" for r, (low, high) in zip(ratios, ends)]
    quoted += [f"{risk.effect:.1f} percentage", f"({risk['97.5%']:.1f} to {risk['2.5%']:.1f})"]
    quoted += [f"(p = {p:.{4 if p < 0.01 else 2}f})" for p in tests.p]
    assert not [figure for figure in quoted if figure not in text]


def test_moving_from_r():
    page, _ = run("r.md")
    for fit, expected in [
        (page.logistic, [-0.10922083, -0.013259453, 1.0600059, 1.2900945, 0.97051488]),
        (page.gamma, [0.00040244129, -4.788755e-07]),
        (page.net, [0.59316255, -0.023848662, -0.0090756355, 0.36360317, 0.48137214, 1.0876634]),
        (page.zi.count, [0.36287788, 0.025370664, -0.082143908]),
        (page.zi.inflation, [-0.84628661, -0.62642129, 0.14709351]),
    ]:
        assert_allclose([fit.intercept, *fit.coef], expected, rtol=1e-6)
    assert_allclose(page.zi.shape, 2.6000631, rtol=1e-6)
    assert_allclose(page.cv.mean_deviance, [1.2420442, 1.2007449, 1.1772061], rtol=1e-6)
    assert_allclose(page.cv.std_error, [0.0060011515, 0.018930534, 0.038584951], rtol=1e-6)
    curve = [*page.curve.edf, *page.curve.fitted_values()[[39, 99]]]
    assert_allclose(curve, [8.8006253, -49.537189, 29.672104], rtol=1e-5)  # where REML stops
    cox = [*page.cox.coef, *page.cox.predict_survival(page.lung[:1], times=[180, 365])[0]]
    assert_allclose(cox, [0.017045332, -0.51321852, 0.62233978, 0.26875685], rtol=1e-6)
