from torch.nn import functional


def smoothed(scores, labels):
    return functional.cross_entropy(scores, labels, label_smoothing=0.1)
