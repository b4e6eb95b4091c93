"""The queues of apps and links, which the planner, the simulator and the replay share."""
