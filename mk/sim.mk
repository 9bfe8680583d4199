# The simulator, and the tests of the protocol code that it drives.

SIM_WORLD_OBJECTS := $(call objects,$(filter-out tests/sim/main.c,$(wildcard tests/sim/*.c))) \
	$(HISTORY_OBJECTS)

all: $(B)/ringstar-sim

$(B)/ringstar-sim: $(call objects,tests/sim/main.c) $(SIM_WORLD_OBJECTS) $(PROTOCOL_OBJECTS)
	$(LINK)
