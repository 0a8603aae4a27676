"""What all routes share. It knows no feature: `service.app` hands it what it needs."""
