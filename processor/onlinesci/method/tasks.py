def class_name(value: str | int | float | bool) -> str:
    """The text that names a class or an event: `42`, `42.0` and `"42"` are the same one."""
    if isinstance(value, bool):
        return "true" if value else "false"
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return str(value)
