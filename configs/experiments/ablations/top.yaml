format: 1
setup: ../setups/fashion.yaml

studies:
  top:
    title: The fraction of variances in a score
    about: A score is the mean of the largest variances. The paper finds 5% to 25% of them alike.
    sample: {num: $filtered}
    eval: {filter: $ratios}
    variants:
      top1: {name: 1%, eval: {top: 0.01}}
      top5: {name: 5%, eval: {top: 0.05}}
      top10: {name: 10%}
      top25: {name: 25%, eval: {top: 0.25}}
      top50: {name: 50%, eval: {top: 0.5}}
    claims:
      same:
        says: The top 5% filter as the top 25% do
        quantity: precision
        value: top5@0.5 - top25@0.5
        above: -0.03
        below: 0.03
