"""The steps of the methods. `variables` names what they exchange."""

from unbraid.stages import variables
from unbraid.stages.activity.detect_speech import DetectSpeech, MeasureEnergy
from unbraid.stages.activity.find_turns import FindTurns
from unbraid.stages.alignment.align_activity import AlignByActivity
from unbraid.stages.alignment.align_direction import AlignByDirection
from unbraid.stages.alignment.align_tracking import AlignByTracking
from unbraid.stages.clustering.cluster_bins import ClusterBins
from unbraid.stages.clustering.cluster_cells import ClusterCells
from unbraid.stages.clustering.cluster_hierarchy import ClusterHierarchically
from unbraid.stages.clustering.find_cells import FindSingleSourceCells
from unbraid.stages.clustering.guided_masks import GuidedMixture
from unbraid.stages.clustering.image_masks import MasksFromImages
from unbraid.stages.clustering.local_masks import ClassifyTurns, MaskTurns
from unbraid.stages.clustering.local_prior import LocalPrior
from unbraid.stages.clustering.refine_bins import RefineBins
from unbraid.stages.clustering.share_out import ShareOut
from unbraid.stages.clustering.weigh import WeighPoints
from unbraid.stages.clustering.whiten import Whiten
from unbraid.stages.counting.count_onsets import LocateOnsets
from unbraid.stages.counting.count_sources import CountSources
from unbraid.stages.covariance.full_rank import FitVariances, FullRankEM, LearnCovariances, StartFromPosterior
from unbraid.stages.covariance.known_geometry import CovarianceFromGeometry
from unbraid.stages.covariance.power_share import PowerShare
from unbraid.stages.covariance.rank_one import RankOneEM, RankOneFilter, StartFromMixing
from unbraid.stages.diarization.describe_talkers import DescribeTalkers
from unbraid.stages.diarization.describe_voices import DescribeVoices
from unbraid.stages.diarization.find_seats import FindSeats, MeasureArrivals
from unbraid.stages.diarization.follow_seats import FollowSeats
from unbraid.stages.diarization.join_seats import CountTalkers, JoinSeats
from unbraid.stages.diarization.mark_turns import MarkTurns
from unbraid.stages.diarization.measure_voice import MeasureVoice
from unbraid.stages.filtering.beamform_turns import BeamformTurns
from unbraid.stages.filtering.demix import Demix
from unbraid.stages.filtering.demix_delays import DemixDelays
from unbraid.stages.filtering.demix_sparse import DemixSparsely
from unbraid.stages.filtering.filter_turns import FilterTurns
from unbraid.stages.filtering.mask import Mask
from unbraid.stages.filtering.mask_beams import MaskBeams
from unbraid.stages.filtering.mvdr import Beamform, DesignMVDR, MaskCovariances, NoiseAtReference
from unbraid.stages.filtering.noise import MeasureFloor, MeasureNoise, SeparateNoise
from unbraid.stages.filtering.reference import ChooseReference, ChooseTalkerChannels, MeasureOctaves
from unbraid.stages.filtering.refilter import Refilter
from unbraid.stages.filtering.wiener import WienerFilter
from unbraid.stages.live.locate_holders import LocateHolders
from unbraid.stages.live.separate_live import JoinHops, SeparateLive
from unbraid.stages.localisation.classify_diffuse import ClassifyInDiffuseNoise
from unbraid.stages.localisation.fit_delays import FitDelays
from unbraid.stages.localisation.instant_delays import InstantDelays
from unbraid.stages.localisation.locate_talkers import LocateTalkers, TakeGlimpses
from unbraid.stages.localisation.locate_turns import LocateTurns, MaskedFromImages
from unbraid.stages.localisation.track_delays import TrackDelays
from unbraid.stages.preparation import Dereverberate
from unbraid.stages.tracks.measure import FindWearers, MeasureBands
from unbraid.stages.tracks.remove_bleed import RemoveBleed
from unbraid.stages.tracks.wearer_turns import DetectWearers, MeasureTracks
from unbraid.stages.transform.apply_masks import ApplyMasks
from unbraid.stages.transform.excerpt import Excerpt
from unbraid.stages.transform.stft import STFT, InverseSTFT, Resynthesize
from unbraid.stages.transform.turn_frames import SynthesizeTurns, TurnsAsCells

__all__ = [
    "STFT",
    "AlignByActivity",
    "AlignByDirection",
    "AlignByTracking",
    "ApplyMasks",
    "Beamform",
    "BeamformTurns",
    "ChooseReference",
    "ChooseTalkerChannels",
    "ClassifyInDiffuseNoise",
    "ClassifyTurns",
    "ClusterBins",
    "ClusterCells",
    "ClusterHierarchically",
    "CountSources",
    "CountTalkers",
    "CovarianceFromGeometry",
    "Demix",
    "DemixDelays",
    "DemixSparsely",
    "Dereverberate",
    "DescribeTalkers",
    "DescribeVoices",
    "DesignMVDR",
    "DetectSpeech",
    "DetectWearers",
    "Excerpt",
    "FilterTurns",
    "FindSeats",
    "FindSingleSourceCells",
    "FindTurns",
    "FindWearers",
    "FitDelays",
    "FitVariances",
    "FollowSeats",
    "FullRankEM",
    "GuidedMixture",
    "InstantDelays",
    "InverseSTFT",
    "JoinHops",
    "JoinSeats",
    "LearnCovariances",
    "LocalPrior",
    "LocateHolders",
    "LocateOnsets",
    "LocateTalkers",
    "LocateTurns",
    "MarkTurns",
    "Mask",
    "MaskBeams",
    "MaskCovariances",
    "MaskTurns",
    "MaskedFromImages",
    "MasksFromImages",
    "MeasureArrivals",
    "MeasureBands",
    "MeasureEnergy",
    "MeasureFloor",
    "MeasureNoise",
    "MeasureOctaves",
    "MeasureTracks",
    "MeasureVoice",
    "NoiseAtReference",
    "PowerShare",
    "RankOneEM",
    "RankOneFilter",
    "Refilter",
    "RefineBins",
    "RemoveBleed",
    "Resynthesize",
    "SeparateLive",
    "SeparateNoise",
    "ShareOut",
    "StartFromMixing",
    "StartFromPosterior",
    "SynthesizeTurns",
    "TakeGlimpses",
    "TrackDelays",
    "TurnsAsCells",
    "WeighPoints",
    "Whiten",
    "WienerFilter",
    "variables",
]
