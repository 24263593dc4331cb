// Writes traps.root, with trees that uproot's accessors misread or refuse:
//     root -b -q traps.C && rm elsewhere.root
// Every value is a plain formula of the entry i, which test_traps.py repeats.
#include <string>
#include <vector>

#include "ROOT/RNTupleModel.hxx"
#include "ROOT/RNTupleWriter.hxx"
#include "ROOT/TIOFeatures.hxx"
#include "TFile.h"
#include "TTree.h"

struct Counted { int hits; };
struct Located : Counted { double depth; };
struct Track : Located { double length; };

// As in NanoAOD, baskets hold no table of where each entry starts.
void without_offsets() {
  int n;
  float list[3], grid[3][2];
  std::vector<float> vector;
  std::string text;
  TTree tree("without_offsets", "");
  ROOT::TIOFeatures features;
  features.Set(ROOT::Experimental::EIOFeatures::kGenerateOffsetMap);
  tree.SetIOFeatures(features);
  auto counter = tree.Branch("n", &n);
  std::vector<TBranch *> others{tree.Branch("list", list, "list[n]/F"), tree.Branch("grid", grid, "grid[n][2]/F"),
                                tree.Branch("vector", &vector), tree.Branch("text", &text)};
  for (int i = 0; i < 12; i++) {
    n = i % 4;
    vector.clear();
    text = std::string(n, 'a');
    for (int j = 0; j < n; j++) vector.push_back(list[j] = grid[j][1] = 10 * i + j), grid[j][0] = -1;
    tree.Fill();
    // The second baskets have the same length, but not the same entries.
    if (i == 0 || i == 4) counter->FlushBaskets();
    if (i == 1 || i == 5) for (auto branch : others) branch->FlushBaskets();
  }
  tree.Write();
}

void layouts() {
  struct { float x[3][2], y[3][2]; } matrices;
  struct { double x[2], y[2]; } pairs;
  struct { short x[2][3], y[2]; } mixed;
  struct { int size; float items[2]; } ragged;
  Track track;
  Double32_t angle, rounded, backwards, wide;
  int i;
  TTree tree("layouts", "");
  TFile other("elsewhere.root", "recreate");
  tree.GetDirectory()->cd();
  tree.Branch("i", &i);
  tree.Branch("matrices", &matrices, "x[3][2]/F:y[3][2]");
  tree.Branch("pairs", &pairs, "x[2]/D:y[2]");
  tree.Branch("mixed", &mixed, "x[2][3]/S:y[2]");
  tree.Branch("ragged", &ragged, "size/I:items[size]/F");
  tree.Branch("track", &track);
  tree.Branch("dotted.", &track);
  tree.Branch("angle", &angle, "angle/d[-pi,twopi,12]");
  tree.Branch("rounded", &rounded, "rounded/d[0,0,10]");
  tree.Branch("backwards", &backwards, "backwards/d[1,1,10]");
  tree.Branch("wide", &wide, "wide/d[0,0,20]");
  tree.Branch("elsewhere", &i)->SetFile(&other);
  for (i = 0; i < 3; i++) {
    for (int j = 0; j < 6; j++) {
      matrices.x[j / 2][j % 2] = mixed.x[j / 3][j % 3] = 10 * i + j;
      matrices.y[j / 2][j % 2] = -10 * i - j;
    }
    pairs = {{1. * i, 2. * i}, {3. * i, 4. * i}};
    mixed.y[0] = mixed.y[1] = track.hits = ragged.size = ragged.items[0] = ragged.items[1] = i;
    track.depth = 2 * i, track.length = 3 * i;
    angle = rounded = backwards = wide = i - 0.5;
    tree.Fill();
  }
  tree.Branch("short", &i)->Fill();
  tree.Write();
  other.Close();
  tree.GetDirectory()->cd();
}

void friends() {
  int run, score, n, list[2];
  Long64_t event;
  auto number = [&](int i) { run = 1 + i / 3, event = (1LL << 40) + i % 3; };
  TTree events("events", ""), shuffled("shuffled", ""), some("some", ""), repeated("repeated", ""), own("own", "");
  for (auto tree : {&events, &shuffled, &some, &repeated}) tree->Branch("run", &run), tree->Branch("event", &event);
  for (auto tree : {&shuffled, &some, &repeated, &own}) tree->Branch("score", &score);
  for (auto tree : {&shuffled, &some}) tree->Branch("n", &n), tree->Branch("list", list, "list[n]/I");
  for (int i = 0; i < 6; i++) number(i), events.Fill();
  for (int i : {4, 2, 5, 0, 3, 1}) {
    number(i), score = list[0] = list[1] = 10 * i, n = i % 3;
    shuffled.Fill(), repeated.Fill(), own.Fill();
    if (i != 1 && i != 3) some.Fill();
  }
  shuffled.BuildIndex("run", "event"), some.BuildIndex("run", "event");
  repeated.BuildIndex("run"), own.BuildIndex("score");
  events.AddFriend("shuffled");
  for (auto tree : {&events, &shuffled, &some, &repeated, &own}) tree->Write();
}

void ntuple(TFile &file) {
  auto model = ROOT::RNTupleModel::Create();
  auto x = model->MakeField<double>("x");
  auto list = model->MakeField<std::vector<float>>("list");
  auto track = model->MakeField<Track>("track");
  ROOT::RNTupleWriteOptions options;
  options.SetCompression(0);
  auto writer = ROOT::RNTupleWriter::Append(std::move(model), "ntuple", file, options);
  std::shared_ptr<double> late;
  std::shared_ptr<std::vector<float>> late_list;
  for (int i = 0; i < 6; i++) {
    if (i == 3) {
      auto updater = writer->CreateModelUpdater();
      updater->BeginUpdate();
      late = updater->MakeField<double>("late");
      late_list = updater->MakeField<std::vector<float>>("late_list");
      updater->CommitUpdate();
    }
    *x = track->hits = i, track->depth = 2 * i, list->assign(i % 3, i);
    if (late) *late = i, *late_list = *list;
    writer->Fill();
    if (i % 2) writer->CommitCluster();
  }
}

void traps() {
  TFile file("traps.root", "recreate");
  without_offsets(), layouts(), friends(), ntuple(file);
}
