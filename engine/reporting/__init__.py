"""What a trained model says about itself."""
