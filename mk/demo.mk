# Shows the main job from nothing: set-up, build, latency, a failover and a lock.

.PHONY: demo
demo:
	scripts/setup demo
	$(MAKE) $(PARALLEL) build/ringstar build/ringstar-bench
	scripts/demo
