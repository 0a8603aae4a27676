"""What a model keeps, and the mathematics that training and scoring share."""
