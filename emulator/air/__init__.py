"""What lies between the nodes: who hears whom, taking turns, and what that costs. It knows no protocol."""
