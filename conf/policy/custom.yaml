# Your own network: policy=custom policy._target_=my_module.Net +policy.width=32
_target_: ???
