format: 1
setup: ../setups/fashion.yaml

studies:
  ucg-interval:
    title: Steps between U-CG's guidance gradients
    about: The paper finds that sparser guidance works too, at a larger scale.
    axis: U-CG's scale w
    even: true
    sample: {num: $guided, var_every: 0}
    sweep: {sample.ucg: $few_ucg_scales}
    variants:
      one: {name: every step, sample: {ucg_every: 1}}
      two: {name: every 2}
      four: {name: every 4, sample: {ucg_every: 4}}
    claims:
      sparse:
        says: U-CG on every fourth step still raises precision
        quantity: precision
        value: four@50 - four@0
        above: 0
