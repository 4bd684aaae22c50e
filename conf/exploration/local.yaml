_target_: torchpricing.exploration.Local
width: 0.5  # on either side of φ(x), as a share of the margin over cost
