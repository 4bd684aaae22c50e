app_name: torchpricing
header: Online pricing by epsilon-policy gradient.
footer: See docs/ for every setting, and --hydra-help for Hydra's own flags.
template: |
  ${hydra.help.header}

  == Commands ==
  torchpricing train [key=value ...]             learn on a simulated market or a log; also: python train.py
  torchpricing compare FOLDER...                 a table and a plot of several runs' regret
  torchpricing recommend AGENT.pt items.csv      price the rows of a file, with no exploration
  torchpricing quote   AGENT.pt customers.csv    price the customers in a file, and keep the quotes open
  torchpricing observe AGENT.pt outcomes.csv     tell the agent what they did
  torchpricing export  AGENT.pt policy.onnx      write the policy as ONNX
  torchpricing serve   AGENT.pt                  price over HTTP, and learn from the outcomes
  torchpricing decisions|checkpoint|prune ...    export a service's log, save its agent, or delete old rows
  torchpricing --version

  == To copy ==
  torchpricing train
  torchpricing train market=insurance policy=linear horizon=50000 seed=3
  torchpricing train data.path=offers.csv data.price=premium data.response=bought 'data.features=[age,region]'
  torchpricing train data.path=sales.csv data.item=sku data.period=week data.price=price data.response=units
  torchpricing train policy=custom policy._target_=my_module.Net
  torchpricing train -m seed=0,1,2 policy=linear,mlp hydra/launcher=joblib
  torchpricing train resume=RUN_FOLDER horizon=100000
  torchpricing train market=counts --cfg job     show every setting and its value, and run nothing

  == Config groups ==
  Choose with group=option. Add your own with --config-dir FOLDER.

  $APP_CONFIG_GROUPS
  ${hydra.help.footer}
