# Your own r(x, price, y): reward=custom reward.function=my_module.my_reward
_target_: torchpricing.rewards.CustomReward
function: ???
linear: false  # true if r is linear in y, which spares the sum over responses
