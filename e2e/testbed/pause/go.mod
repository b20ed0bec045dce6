module redoubt.dev/testbed/pause

go 1.22
