"""The contract that every solver keeps."""
