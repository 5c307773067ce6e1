"""`run --workers`: several members of the group under one command. They share only Kafka."""
