"""What the service keeps: records in a database, and files in a folder or a bucket."""
