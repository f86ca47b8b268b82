"""What the tests of the service share: real servers, the running commands, and the fixtures that start them."""
