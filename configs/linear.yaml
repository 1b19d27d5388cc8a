# A linear CPM trained by minibatch. For the exact fit with standard errors, use `torchcpm fit`.
seed_everything: 0
data:
  data: nhanes # or the path of your own table
  outcome: mercury
  features: [age, sex, ethnicity, income_ratio]
model:
  hidden: []
  bounds: [0.2, null] # results under the detection limit are recorded as 0.2
  lr: 0.05
  weight_decay: 0.0
  decay_steps: 600
trainer:
  max_epochs: 30
  default_root_dir: runs/linear
