"""Makes the weights of the foreground network: python -m training"""
