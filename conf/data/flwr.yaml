name: flwr
