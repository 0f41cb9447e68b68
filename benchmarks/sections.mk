# `make bench` writes each section's tables to out/bench/MODULE.SECTION.md. It goes on where it
# stopped, and starts again if the code has changed.

# These report no times that others could disturb, so they run two at once, on a thread each.
SCORED := \
	$(foreach model,minilm resnet,$(addprefix compression.$(model)_,70 50 30)) \
	$(addprefix language_models.,distilgpt2_80 distilgpt2_60 smollm2_80 smollm2_60 gpt2_70) \
	$(addprefix language_models.,lengths memory sentiment) \
	$(foreach seed,0 1,$(addprefix lora.,$(addsuffix _$(seed),plain eva measured scheduled))) \
	$(addprefix rank_accuracy.,grid sampled coverage matrices) \
	$(addprefix video.,quality peers short lamps cold_starts cameras moving) \
	video_parts.mechanisms \
	$(addprefix real_ranks.,agreement accuracy tables steadiness noise surveys picture) \
	$(addprefix large_matrices.,densities held_out products deep_gaps launches) \
	$(addprefix streaming.,tracking missing real next_row agreement held_out) \
	$(addprefix troubles.,outliers eeg memory servers changes) \
	$(addprefix alarms.,machines blame plant later_rows pumps) \
	$(addprefix layers.,growth scheduling collapse) compression.mnist faces.strangers \
	$(addprefix in_a_network.,accuracy held_out) \
	$(addprefix scheduling.,language_model held_out memory) \
	$(foreach net,resnet convnet,$(addprefix scheduling.$(net)_,dense scratch)) \
	$(addprefix example.,hadamard table_1 matern eight_sources yale_faces hessian office_sources)
TIMED := \
	$(addprefix rank_speed.,real everyday dense csv sparse svd sizes batch internet scaling) \
	$(addprefix streaming.,speed large_ranks methods one_row reading many_streams scaling) \
	$(addprefix video.,memory speed full_hd command command_full_hd) \
	large_matrices.text large_matrices.tables \
	alarms.speed troubles.speed faces.recognition layers.monitoring layers.monitoring_transformer \
	compression.minilm_speed language_models.generation

SOURCES := $(shell find torch_specrank benchmarks examples -name '*.py' ! -name gpu.py)
table_1_ARGUMENTS = $(abspath $(SPECRANK_DATA))/matrices
hessian_ARGUMENTS = $(abspath $(SPECRANK_DATA))/mnist
office_sources_ARGUMENTS = $(abspath $(SPECRANK_DATA))/streams/office_array.npz
yale_faces_ARGUMENTS = $(abspath $(SPECRANK_DATA))/faces/yaleb

bench: .venv/.dev .venv/.bench
	@test -d "$(SPECRANK_DATA)" || (echo "Set SPECRANK_DATA; see docs/benchmarks.md."; exit 1)
	mkdir -p out/bench
	$(MAKE) --jobs 1 $(TIMED:%=out/bench/%.md)
	OMP_NUM_THREADS=1 $(MAKE) --jobs 2 $(SCORED:%=out/bench/%.md)

out/bench/example.%.md: $(SOURCES)
	cd $(@D) && ../../$(BIN)/python ../../examples/$*.py $($*_ARGUMENTS) > $(@F).part
	mv $@.part $@

out/bench/%.md: $(SOURCES)
	$(BIN)/python -m benchmarks.$(subst ., ,$*) > $@.part
	mv $@.part $@
