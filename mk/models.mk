# The model-checked specifications, and the replay that ties the Raft* model to the code.

.PHONY: models test-replay soak-models soak-replay

TEST_SUITES += models test-replay
models:
	scripts/setup models
	for test in tests/models/test_*.py; do $$test || exit 1; done
	models/check

SOAK_SUITES += soak-models soak-replay
soak-models:
	scripts/setup models
	models/check --trace PLAIN_RAFT SLOTS=3 | diff models/plain-raft.txt -
	models/check --soak

MODEL_HEADER := $(B)/replay/raft_star_model.h
$(MODEL_HEADER): tests/replay/translate.py tests/replay/values.m models/murphi.py \
		$(wildcard models/*.m)
	$(call say,GEN,$@)
	@mkdir -p $(@D)
	tests/replay/translate.py >$@ || { scripts/setup --check models; exit 1; }

$(B)/obj/tests/replay/steps.o: $(MODEL_HEADER)
$(B)/obj/tests/replay/steps.o: RS_CPPFLAGS += -isystem $(dir $(MODEL_HEADER))

REPLAY_WRAPS := rs_lane_receive rs_lane_tick rs_lane_send rs_replica_take_record rs_replica_synced
# mk/sim.mk, which lists the simulator's objects, is read after this file.
$(B)/ringstar-replay: $(call objects,$(wildcard tests/replay/*.c) \
		$(filter-out tests/sim/main.c,$(wildcard tests/sim/*.c))) \
		$(HISTORY_OBJECTS) $(PROTOCOL_OBJECTS)
	$(LINK) $(REPLAY_WRAPS:%=-Wl,--wrap=%)

test-replay: $(B)/ringstar-replay
	tests/replay/suite.sh $< 200

soak-replay: $(B)/ringstar-replay
	tests/replay/suite.sh $< 5000
