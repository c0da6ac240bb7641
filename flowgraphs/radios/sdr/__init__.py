"""What the UHD and SoapySDR drivers share: everything but the calls into their libraries."""
