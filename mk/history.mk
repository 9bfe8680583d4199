# The linearizability checker, as objects for other tests and as a command.

HISTORY_OBJECTS := $(call objects,tests/history/check.c tests/history/json.c)

all: $(B)/ringstar-check

$(B)/ringstar-check: $(call objects,tests/history/main.c) $(HISTORY_OBJECTS)
	$(LINK)

$(B)/test_history: $(call objects,tests/history/test_history.c) $(HISTORY_OBJECTS)
	$(LINK) -lcmocka

TEST_SUITES += test-history
.PHONY: test-history
test-history:
	$(MAKE) VARIANT=asan build/asan/test_history
	build/asan/test_history
