//! Tests the marginal penalties (φ-divergences between weight vectors) against their closed forms, and that
//! invalid specifications are refused.

use ferrot::Penalty;

use crate::support::assert_close;

#[test]
fn divergences_match_their_closed_forms() {
    let (mu, nu) = ([0.5f64, 2.0, 1.0], [1.0f64, 0.5, 1.0]);
    let sum = |term: fn(f64, f64) -> f64| 0.7 * mu.iter().zip(nu).map(|(&m, n)| term(m, n)).sum::<f64>();
    for (penalty, expected) in [
        (Penalty::kl(0.7), sum(|m, n| m * (m / n).ln() - m + n)),
        (Penalty::power(0.7, 1.0), sum(|m, n| m * (m / n).ln() - m + n)),
        (Penalty::berg(0.7), sum(|m, n| n * (n / m).ln() - n + m)),
        (Penalty::tv(0.7), sum(|m, n| (m - n).abs())),
        (Penalty::hellinger(0.7), sum(|m, n| 2.0 * (m.sqrt() - n.sqrt()).powi(2))),
        (Penalty::power(0.7, 2.0), sum(|m, n| (m - n).powi(2) / (2.0 * n))),
        (Penalty::range(0.5, 4.0), 0.0),
        (Penalty::range(0.6, 4.0), f64::INFINITY),
        (Penalty::balanced(), f64::INFINITY),
    ] {
        assert_close(penalty.divergence(mu, nu).unwrap(), expected, 1e-14, &format!("{penalty:?}"));
        assert_eq!(penalty.divergence(nu, nu).unwrap(), 0.0);
    }
}

#[test]
fn mass_off_the_support_costs_the_recession_constant() {
    let inf = f64::INFINITY;
    for (text, created, destroyed) in [
        ("kl:3", inf, 6.0),
        ("tv:3", 6.0, 6.0),
        ("berg:3", 6.0, inf),
        ("hellinger:3", 12.0, 12.0),
        ("power:3:2", inf, 3.0),
        ("range:0:2", inf, 0.0),
    ] {
        let penalty: Penalty = text.parse().unwrap();
        assert_close(penalty.divergence([2.0, 0.0], [0.0, 0.0]).unwrap(), created, 1e-14, text);
        assert_close(penalty.divergence([0.0, 0.0], [2.0, 0.0]).unwrap(), destroyed, 1e-14, text);
    }
}

#[test]
fn bad_specifications_are_refused() {
    for text in
        ["", "kl", "kl:", "kl:0", "kl:nan", "kl:1:2", "range:2:3", "power:1:inf", "KL:1", "balanced:1"]
    {
        assert!(text.parse::<Penalty>().is_err(), "{text}");
    }
    assert!(Penalty::kl(1.0).divergence([1.0], [1.0, 1.0]).is_err());
    assert!(Penalty::kl(1.0).divergence([-1.0], [1.0]).is_err());
}
