"""The files that the service keeps: in a folder or a bucket, and for a while on the local disk."""
