# Σε = scale × √T ln(dT), or T while that is less. On a simulated market, scale=theorem is 30 C_H / ρ_H.
_target_: torchpricing.paper.RootLog
scale: 0.5
