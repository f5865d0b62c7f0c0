"""Choose the players' costs: tune them, or infer them from gains."""
