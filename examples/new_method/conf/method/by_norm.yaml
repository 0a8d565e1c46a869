name: by_norm
_target_: by_norm.ByNorm
