"""Speed, memory and cost. Each part checks that its contenders agree before it times them."""
