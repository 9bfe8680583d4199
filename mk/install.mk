# The shared library, installation, the Debian package, and the checks on what they promise.

VERSION := $(shell sed -n 's/^.define RINGSTAR_VERSION "\(.*\)"/\1/p' include/ringstar.h)
# Raise this only for a change that breaks programs already built.
SONAME := libringstar.so.0
SHARED := libringstar.so.$(VERSION)

PREFIX ?= /usr/local
BINDIR ?= $(PREFIX)/bin
LIBDIR ?= $(PREFIX)/lib
INCLUDEDIR ?= $(PREFIX)/include
MANDIR ?= $(PREFIX)/share/man
DOCDIR ?= $(PREFIX)/share/doc/ringstar
UNITDIR ?= $(PREFIX)/lib/systemd/system
OBJCOPY ?= objcopy

COMMANDS := ringstar ringstar-bench
# Each gets a name for ringstar(3).
FUNCTIONS = $(shell sed -n 's/^RINGSTAR_API .*\(ringstar_[a-z_]*\)[^a-z_ ].*/\1/p' \
	include/ringstar.h)

.PHONY: install uninstall deb abi-baseline test-abi test-install soak-fresh-debian
all: $(B)/libringstar.so $(B)/install/libringstar.a

$(B)/$(SHARED): $(LIB_OBJECTS) packaging/libringstar.map
	$(LINK) -shared -Wl,-soname,$(SONAME),--version-script,packaging/libringstar.map \
		$(if $(VARIANT),,-Wl,--no-undefined) -Wl,--as-needed $(LIB_LIBS)

$(B)/libringstar.so: $(B)/$(SHARED)
	ln -sf $(SHARED) $(B)/$(SONAME)
	ln -sf $(SONAME) $@

# As one object, so that the internal names can be made local and cannot clash with an embedder's.
$(B)/install/libringstar.a: $(LIB_OBJECTS)
	$(call say,AR,$@)
	mkdir -p $(@D)
	$(CC) -r -nostdlib -o $(@D)/ringstar.o $^
	$(OBJCOPY) --localize-hidden $(@D)/ringstar.o
	rm -f $@
	$(AR) rcs $@ $(@D)/ringstar.o

# $(call fill,TEMPLATE,TARGET)
fill = sed -e 's|@VERSION@|$(VERSION)|; s|@PREFIX@|$(PREFIX)|; s|@BINDIR@|$(BINDIR)|' \
	-e 's|@LIBDIR@|$(LIBDIR)|; s|@INCLUDEDIR@|$(INCLUDEDIR)|; s|@DOCDIR@|$(DOCDIR)|' \
	-e "s|@STATIC_LIBS@|$$(pkg-config --static --libs librdmacm libibverbs numa libsodium liburing)|" \
	$(1) >"$(DESTDIR)$(2)" && chmod 644 "$(DESTDIR)$(2)"

check_prefix = $(if $(filter-out 1,$(words $(PREFIX)))$(filter-out /%,$(PREFIX)), \
	$(error PREFIX must be an absolute path without spaces, for the sake of pkg-config))

install: $(B)/$(SHARED) $(B)/install/libringstar.a $(COMMANDS:%=$(B)/%)
	$(check_prefix)
	install -D -t "$(DESTDIR)$(BINDIR)" $(COMMANDS:%=$(B)/%)
	install -D -m 644 -t "$(DESTDIR)$(INCLUDEDIR)" include/ringstar.h
	install -D -m 644 -t "$(DESTDIR)$(LIBDIR)" $(B)/$(SHARED) $(B)/install/libringstar.a
	ln -sf $(SHARED) "$(DESTDIR)$(LIBDIR)/$(SONAME)"
	ln -sf $(SONAME) "$(DESTDIR)$(LIBDIR)/libringstar.so"
	install -d "$(DESTDIR)$(LIBDIR)/pkgconfig" "$(DESTDIR)$(UNITDIR)"
	$(call fill,packaging/ringstar.pc.in,$(LIBDIR)/pkgconfig/ringstar.pc)
	$(call fill,packaging/ringstar.service.in,$(UNITDIR)/ringstar.service)
	install -D -m 644 -t "$(DESTDIR)$(MANDIR)/man1" $(COMMANDS:%=man/%.1)
	install -D -m 644 -t "$(DESTDIR)$(MANDIR)/man3" man/ringstar.3
	for name in $(FUNCTIONS); do ln -sf ringstar.3 "$(DESTDIR)$(MANDIR)/man3/$$name.3"; done
	install -D -m 644 -t "$(DESTDIR)$(DOCDIR)" LICENSE packaging/ringstar.conf $(wildcard docs/*.md)
	install -D -m 644 -t "$(DESTDIR)$(DOCDIR)/examples" examples/*.c
	install -D -m 644 -t "$(DESTDIR)$(DOCDIR)/figures" docs/figures/*.png
	$(refresh_loader)
	echo "Installed under $(DESTDIR)$(PREFIX)"

uninstall:
	$(check_prefix)
	rm -f $(COMMANDS:%="$(DESTDIR)$(BINDIR)/%") $(COMMANDS:%="$(DESTDIR)$(MANDIR)/man1/%.1") \
		$(patsubst %,"$(DESTDIR)$(MANDIR)/man3/%.3",ringstar $(FUNCTIONS)) \
		$(patsubst %,"$(DESTDIR)$(LIBDIR)/%",$(SHARED) $(SONAME) libringstar.so libringstar.a) \
		"$(DESTDIR)$(LIBDIR)/pkgconfig/ringstar.pc" "$(DESTDIR)$(INCLUDEDIR)/ringstar.h" \
		"$(DESTDIR)$(UNITDIR)/ringstar.service" \
		$(patsubst %,"$(DESTDIR)$(DOCDIR)/%",LICENSE ringstar.conf $(wildcard examples/*.c) \
			$(subst docs/,,$(wildcard docs/*.md docs/figures/*.png)))
	rmdir $(patsubst %,"$(DESTDIR)$(DOCDIR)/%",examples figures) "$(DESTDIR)$(DOCDIR)" 2>/dev/null || true
	$(refresh_loader)

refresh_loader = if [ -z "$(DESTDIR)" ] && [ "$$(id -u)" = 0 ]; then /sbin/ldconfig; fi

deb:
	scripts/setup deb
	rm -rf build/deb
	$(MAKE) $(PARALLEL) install DESTDIR=build/deb/debian/ringstar PREFIX=/usr \
		LIBDIR=/usr/lib/$$($(CC) -print-multiarch) UNITDIR=/lib/systemd/system
	packaging/make-deb build/deb $(VERSION)

# Built apart, so that the caller's CFLAGS cannot take the debugging information away.
DUMP_ABI = $(MAKE) VARIANT=abi CC=gcc CFLAGS="-O0 -g" build/abi/$(SHARED) && \
	abidw --headers-dir include --drop-private-types --exported-interfaces-only \
		--no-corpus-path --no-comp-dir-path --no-show-locs --no-architecture --no-elf-needed \
		--type-id-style hash build/abi/$(SHARED) --out-file

abi-baseline:
	+$(DUMP_ABI) packaging/libringstar.abi

TEST_SUITES += test-abi test-install
test-abi:
	+$(DUMP_ABI) build/abi/libringstar.abi
	abidiff --harmless packaging/libringstar.abi build/abi/libringstar.abi || { echo \
		"The ABI has changed. If old programs still work, run: make abi-baseline"; exit 1; }

test-install:
	PYTHONPATH=tests/lockd /usr/bin/python3 -B -m unittest discover -v -s tests/install

SOAK_SUITES += soak-fresh-debian
soak-fresh-debian:
	scripts/setup fresh
	tests/install/fresh-debian demo test deb
