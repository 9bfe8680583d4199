# The benchmark, its tests, the comparison with other systems and the figures.

BENCH_OBJECTS := $(call objects,$(wildcard bench/*.c))

$(B)/ringstar-bench: $(BENCH_OBJECTS) $(B)/libringstar.a
	$(LINK) $(LIB_LIBS) -lm
