format: 1
setup: ../setups/fashion.yaml

studies:
  mean-variance:
    title: The variance of the mean velocity
    about: >-
      The paper's rule leaves out the variance that the mean velocity inherits from the state.
      Here ten draws put it in.
    sample: {num: $filtered}
    eval: {filter: $ratios}
    variants:
      without: {name: left out}
      with: {name: ten draws, sample: {mean_variance: 10}}
    claims:
      same:
        says: Leaving out the mean velocity's variance does not change filtering
        quantity: precision
        value: without@0.5 - with@0.5
        above: -0.03
        below: 0.03

  mean-variance-size:
    title: How large that variance is
    about: >-
      Against σ², element by element, at each update. On ImageNet-256 the paper fits a slope of
      0.036, with r = 0.334.
    measure: mean_variance
    seeds: 4
    sample: {num: $mapped, mean_variance: 10}
    variants:
      ua: {name: UA-Flow}
    claims:
      small: {says: The left-out variance is small beside σ², quantity: slope, value: ua, below: 0.1}
    paper:
      imagenet256:
        ua: {correlation: 0.334, slope: 0.036, intercept: 0.01}
