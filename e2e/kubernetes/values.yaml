# The chart's settings for the end-to-end tests.
image: {repository: localhost/redoubt, tag: test}
# The tests cut, drain and power off the other nodes.
nodeSelector: {kubernetes.io/hostname: node1}
