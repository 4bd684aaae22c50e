# Nonlinear least squares on a bounded response, the paper's Example 2.2. For your own mean(theta, x, price):
# '+model.mean={_target_:my_module.mean,_partial_:true}' 'model.start=[1.0,0.1]'
_target_: torchpricing.paper.LeastSquares
start: null  # the first θ of your own mean
response_range: [0.0, 1.0]
c1: null
c2: null
penalty: 1.0
