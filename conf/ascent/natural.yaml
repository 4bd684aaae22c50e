# The policy gradient, preconditioned: a Newton step for the network's last layer, and Adam for the others.
_target_: torchpricing.policies.NaturalAscent
batch_size: 512  # past customers a step
natural: true
steps: 8  # Adam steps a block
adam_rate: 0.03
tolerance: 3.0e-4  # Adam rests while less than this share of the reward is left to gain
other_costs: 0.25  # the share of a batch that gets a made-up cost
