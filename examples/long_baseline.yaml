# Muon-neutrino disappearance over 295 km, in a near and a far detector. long_baseline.py writes the ntuples.
method: barlow_beeston_weighted
poi: [s22, dm2]
variable: Erec
binning: {bins: 20, range: [0.25, 1.25]}  # in GeV
expressions:
  survival: 1 - s22 * sin(1.267e-3 * 295 / E * dm2)^2
  flux_bin: (E > 0.45) + (E > 0.6) + (E > 0.75)
regions:
  near:
  far:
data: "data_{region}.root:events"
samples:
  unoscillated: {source: "near.root:events", regions: [near], weight: w}
  oscillated: {source: "far.root:events", regions: [far], weight: w, reweight: survival}
parameters:
  s22: {start: 0.9, limits: [0, 1]}  # sin²(2θ₂₃)
  dm2: {start: 2.4, limits: [1.5, 3.5]}  # in 1e-3 eV²
systematics:
  # The events move between bins with their true energies, and so does the oscillation dip.
  energy_scale: {regions: [far], up: {variable: Erec * 1.024}, down: {variable: Erec * 0.976}}
  # Each event has a branch for each knob, with its weights at -3, -2, ... +3 standard deviations.
  cross_sections:
    each: [axial_mass, two_nucleon, pion_absorption]
    knots:
      -3: {factor: "{systematic}[0]"}
      -2: {factor: "{systematic}[1]"}
      -1: {factor: "{systematic}[2]"}
      1: {factor: "{systematic}[4]"}
      2: {factor: "{systematic}[5]"}
      3: {factor: "{systematic}[6]"}
  # The relative change of the flux in each bin of true energy.
  flux:
    each: [flux0, flux1, flux2, flux3]
    up: {factor: "1 + (flux_bin == {index})"}
constraints:
  - {parameters: [flux0, flux1, flux2, flux3], mean: 0, covariance: flux_covariance.npy}
