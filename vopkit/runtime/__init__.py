"""What any process of the service needs: supervision, the embedded broker, logging and error classification."""
