"""The `fk` command. It uses only the public interface of fkaczmarz, and its declarations of options."""
