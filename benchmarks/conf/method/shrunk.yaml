name: shrunk
_target_: ideas.Shrunk
_ignores_: [quantizer]
