# The lock service and the `ringstar` command.

LOCKD_SOURCES := $(wildcard lockd/*.c lockd/*/*.c)
LOCKD_OBJECTS := $(call objects,$(filter-out lockd/main.c,$(LOCKD_SOURCES)))
LOCKD_LIBS := -llua5.1 -linih -lmd

all: $(B)/ringstar

$(B)/ringstar: $(call objects,lockd/main.c) $(LOCKD_OBJECTS) $(B)/libringstar.a
	$(LINK) $(LOCKD_LIBS) $(LIB_LIBS)
