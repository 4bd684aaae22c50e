# For any other optimiser: optimizer._target_=torch.optim.RMSprop optimizer.lr=0.003 +optimizer.momentum=0.5
_target_: torch.optim.Adam
lr: 0.01
