"""What each family promises beyond the contract."""
