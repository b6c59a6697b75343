def absolute(output, target):
    return (output.view(-1) - target).abs().mean()
