format: 1
setup: setups/fashion.yaml

studies:
  calibration:
    title: Calibration
    about: >-
      Real images are noised to time t and recovered, and each element's predicted variance is
      compared with its true error. "Rescaled" is after isotonic regression of the variance; "after"
      also replaces the Gaussian's quantiles by the observed ones. The Brier score of a calibrated
      95% interval is 0.0475.
    measure: calibration
    seeds: 1
    calibrate: {times: [0.5, 0.7, 0.9]}
    variants:
      ua: {name: UA-Flow}
      bayesdiff: {name: BayesDiff, sample: {method: bayesdiff}}
      au: {name: AU, sample: {method: au}, calibrate: {times: [0.9]}}
    claims:
      early: {says: ECE falls from t = 0.5 to 0.7, quantity: ece, value: ua@0.7 - ua@0.5, below: 0}
      late: {says: ECE falls from t = 0.7 to 0.9, quantity: ece, value: ua@0.9 - ua@0.7, below: 0}
      brier:
        {says: The Brier score falls with t, quantity: brier, value: ua@0.9 - ua@0.5, below: 0}
      bayesdiff:
        says: UA-Flow is better calibrated than BayesDiff
        quantity: ece
        value: ua@0.9 - bayesdiff@0.9
        below: 0
      au:
        {says: UA-Flow is better calibrated than AU, quantity: ece, value: ua@0.9 - au@0.9, below: 0}
      after:
        {says: After the fit ECE is below 0.01, quantity: ece_after, value: ua@0.5, below: 0.01}
    paper:
      imagenet256:
        ua@0.5: {ece: 0.1328, brier: 0.4771, ece_after: 0.0066, brier_after: 0.0515}
        ua@0.7: {ece: 0.0992, brier: 0.3281, ece_after: 0.0038, brier_after: 0.0492}
        ua@0.9: {ece: 0.0277, brier: 0.1009, ece_after: 0.0008, brier_after: 0.0481}
        bayesdiff@0.5: {ece: 0.2381, brier: 0.9025, ece_after: 0.0105, brier_after: 0.0558}
        bayesdiff@0.7: {ece: 0.2381, brier: 0.9025, ece_after: 0.0073, brier_after: 0.0546}
        bayesdiff@0.9: {ece: 0.2386, brier: 0.9025, ece_after: 0.0038, brier_after: 0.0505}
        au@0.9: {ece: 0.0485, brier: 0.1782, ece_after: 0.0012, brier_after: 0.0496}
