format: 1
setup: setups/fashion.yaml

studies:
  branches:
    title: σ with and without the label
    about: >-
      U-CFG takes the two branches' uncertainties to be strongly correlated. Here both are read
      along unguided trajectories, element by element. On ImageNet-256 the paper finds r of about
      0.95.
    measure: branches
    seeds: 4
    sample: {num: $mapped, var_every: 0}
    variants:
      ua: {name: UA-Flow}
    claims:
      strong:
        {says: The two branches' σ are strongly correlated, quantity: correlation, value: ua, above: 0.9}
    paper:
      imagenet256:
        ua: {correlation: 0.95}
