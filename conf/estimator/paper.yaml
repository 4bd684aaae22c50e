# The paper's (2.1) with the loss of Example 2.1, in place of the default GLM's estimator.
# The keys of `model` that are not named here have no effect then.
_target_: torchpricing.paper.PaperGLM
family: ${model.family}
feature_map: ${model.feature_map}
interactions: ${model.interactions}
log_price: ${model.log_price}
penalty: ${model.penalty}
bounds: null  # 𝓗, as [low, high] for the natural parameter; null is a wide interval for the family
gain: null  # a factor on ψ; null offsets the loss's factor 2c₁/c₂, and is 1 for your own map
