"""The job behind ``flexmpc paper``: experiments, claims and figures. Not a public interface."""
