"""The same job on other engines. Each takes the path of a JSON file that describes it."""
